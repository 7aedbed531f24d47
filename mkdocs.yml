# `mkdocs build` makes the manual and the reference of the public names in site/. Any broken link fails it.
site_name: sepnet
strict: true
use_directory_urls: false # so that the pages also open from the disk
theme:
  name: readthedocs
  highlightjs: false # it would come from the network
hooks: [docs/site.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/site.py:ArgumentLists"]
            docstring_style: null
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - Home: README.md
  - Using it:
      - Tutorial: docs/tutorial.md
      - docs/terms.md
      - docs/commands.md
      - docs/data.md
      - docs/python.md
      - docs/live.md
      - docs/own-model.md
      - docs/own-separator.md
      - docs/learning-through-spikes.md
      - docs/clusters.md
  - Methods:
      - docs/coherence.md
      - docs/coherence-untrained.md
      - docs/fhmm.md
      - docs/oscillator.md
      - docs/oscillator-learned.md
      - docs/binaural.md
      - docs/spatial.md
      - docs/onsets.md
      - docs/masknet.md
  - Results:
      - docs/comparison.md
      - docs/benchmarks.md
      - sepnet/weights/coherence.md
      - sepnet/weights/onsets_speech.md
  - Looking things up:
      - docs/reference.md
      - docs/formats.md
      - docs/architecture.md
