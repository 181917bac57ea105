# What the drum network's songs are made of.
version: 1
train:
  corpus:
    soundfonts:          # Debian's fluid-soundfont-gm and musescore-general-soundfont-lossless
      - /usr/share/sounds/sf2/FluidR3_GM.sf2
      - /usr/share/sounds/sf2/MuseScore_General_Full.sf2
    synthesisers: true
    held_out:            # those of configs/neural.yaml, and then whole basses and kits
      - "*/4-potassium-*"
      - bass/stargate/bass-a-*
      - drum-hits/*-sdbkit-*
      - drum-hits/*-szpaderski-*
      - drum-hits/*/hydrogen-audiophob/*
      - drum-hits/*/karoryfer-frankensnare/14p-*
      - drum-hits/*/sonic-pi/drum-*
      - drum-loops/stargate/drums-[789]0bpm.*
      - drum-loops/waivops-pop-rok/11*
      - midi/groove/drummer9-*
      - midi/groove/drummer10-*
      - notes/bass/sonic-pi/bass-hard-*
      - notes/bass/sonic-pi/bass-thick-*
      - notes/bass/sonic-pi/bass-woodsy-*
      - pitched/classical-excerpts/b[12].*
      - pitched/oliphant-dry-guitar/sample7.*
      - pitched/sectoid/feelings-*
      - pitched/stargate/chord-bb-*
      - pitched/stargate/guitar-db-*
      - voice/librosa-librispeech/198-*
      - voice/vocadito/vocadito-14.*
      - bass/tone3000/rollin-*
      - drum-hits/*/hydrogen-rumpf/*
      - drum-hits/*/oboe-drumthumper/*
      - drum-hits/*/uzu/*
      - notes/bass/freepats-yr-*
      - notes/bass/karoryfer-swagbass/*
      - notes/bass/smolken-double-bass/*
      - pitched/tone3000/[pt]*
