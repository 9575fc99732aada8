site_name: qfgp
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
watch: [README.md, CONTRIBUTING.md, notebooks, qfgp]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Start:
      - qfgp: index.md
      - tutorial.md
      - choosing.md
      - glossary.md
  - How to:
      - mapping.md
      - emulating.md
      - series.md
      - optimising.md
      - confirming.md
      - calibrating.md
      - risk.md
      - alternatives.md
      - studies.md
      - clusters.md
      - plots.md
      - exploring.md
      - Notebooks:
          - notebooks/1-paper.md
          - notebooks/2-maintenance.md
          - notebooks/3-your-simulator.md
          - notebooks/4-agent-model.md
          - notebooks/5-calibration.md
  - Reference:
      - api.md
      - reference.md
      - cli.md
      - config.md
      - tables.md
      - simulators.md
      - formats.md
      - release-notes.md
  - Method:
      - method.md
      - benchmarks.md
      - architecture.md
      - contributing.md
