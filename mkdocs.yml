site_name: torch_hpss
use_directory_urls: false  # so that the site opens from a folder
exclude_docs: "*.py"
hooks: [docs/generated_pages.py]
theme:
  name: readthedocs
  highlightjs: false  # it would come from another site
  navigation_depth: 3
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight: { noclasses: true }, toc: { permalink: true }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_overloads: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: { warnings: false, returns_multiple_items: false, returns_named_value: false }
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
nav:
  - Home: index.md
  - Guide: [choosing.md, python.md, front-end.md, librosa.md, live.md, training.md, hosts.md, own-model.md, devices.md]
  - Commands: [batch.md, datasets.md, evaluation.md, listening.md, drums.md, files.md, formats.md]
  - Methods: [model-card.md, methods.md, multichannel.md, performance.md, references.md]
  - API reference: api.md
  - Project: [contributing.md, architecture.md]
