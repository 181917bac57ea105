#!/usr/bin/env bash
# The CPU kernels' tests on aarch64, under qemu-user. It needs Debian 12 on x86-64, with the package qemu-user.
# Debian's Python for arm64 and PyPI's wheels are unpacked into .venv-arm, and nothing is installed on the system.
set -euo pipefail
cd "$(dirname "$0")/../.."
root=$PWD/.venv-arm
command -v qemu-aarch64 >/dev/null || { echo "qemu-aarch64 is missing: apt-get install qemu-user" >&2; exit 2; }

if [ ! -e "$root/ready" ]; then
  mkdir -p "$root"/apt/{lists,archives}/partial
  touch "$root/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State::Lists="$root/apt/lists"
    -o Dir::State::Status="$root/apt/status" -o Dir::Cache="$root/apt" -o Debug::NoLocking=1)
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends -y python3.11 libstdc++6
  for package in "$root"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  pip=(python3 -m pip install -q --upgrade --target "$root/site" --python-version 3.11 --only-binary=:all:
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
  "${pip[@]}" llvmlite safetensors numpy pytest pytest-xdist filelock typing-extensions sympy networkx jinja2 fsspec
  # pip would choose torch's own dependencies for this machine, and so add gigabytes of CUDA.
  "${pip[@]}" --no-deps torch==2.9.1
  touch "$root/ready"
fi

# Under this name Python starts its own subprocesses through qemu too.
cat > "$root/usr/bin/python" <<EOS
#!/bin/sh
exec $(command -v qemu-aarch64) -cpu "\${ARM_CPU:-neoverse-n1}" -L "$root" -0 "$root/usr/bin/python" "$root/usr/bin/python3.11" "\$@"
EOS
chmod +x "$root/usr/bin/python"
# The emulator is thirty times as slow, so by default it runs each kind of kernel, and only a few whole layers.
kinds="medians_and or every_layout or log_and_exp or bound_formula or a_chain_equals or threads or fused_stream"
kinds+=" or ((band_block or banded_matrix or one_kernel) and not lanes)"
kinds+=" or (every_layer_equals and True and (median or iterative or tfmbss-iva))"
[ $# -gt 0 ] || set -- tests/kernels --ignore tests/kernels/test_triton.py -k "$kinds"
PYTHONPATH=$root/site:$PWD OMP_NUM_THREADS=1 exec "$root/usr/bin/python" -m pytest -q -n 2 --dist worksteal "$@"
