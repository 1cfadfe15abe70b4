# `make docs` builds this into site/, which fetches nothing from the network.
# Its search needs a server, such as `mkdocs serve`.
site_name: bciexp
site_description: EEG brain-computer-interface experiments
use_directory_urls: false   # so that the site also opens from the disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [bciexp]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.sections, navigation.top]
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_", "!^STEPS$"]
            heading_level: 2
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to:
      - how-to/use-your-own-files.md
      - how-to/compare-pipelines.md
      - how-to/change-a-pipeline.md
      - how-to/develop-a-method.md
      - how-to/choose-channels.md
      - how-to/check-the-eyes.md
      - how-to/decode-a-new-person.md
      - how-to/run-a-model-live.md
      - how-to/run-on-a-cluster.md
      - how-to/share-runs.md
      - how-to/put-results-in-a-paper.md
  - Reference:
      - Experiments:
          - experiments.md
          - python.md
          - moabb.md
          - studies.md
      - Data:
          - datasets.md
          - own-data.md
          - formats.md
          - several-datasets.md
      - Pipelines:
          - steps.md
          - pipelines.md
          - own-code.md
          - neural.md
          - transfer.md
          - erp.md
          - auto.md
          - tuning.md
      - Results:
          - evaluation.md
          - controls.md
      - Using a decoder:
          - models.md
          - streams.md
      - Running:
          - tracking.md
          - long-runs.md
  - API:
      - api/bciexp.md
      - api/datasets.md
      - api/paradigms.md
      - api/steps.md
      - api/neural.md
      - api/modules.md
      - api/evaluation.md
  - Glossary: glossary.md
  - Benchmarks:
      - benchmarks.md
      - leaderboard.md
  - Development: development.md
