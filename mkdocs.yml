site_name: torch-newtonopt
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the shared options join each docstring at import
            docstring_section_style: list
            filters: ["!^_", "!^PAPER$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - choosing.md
      - walkthrough-physics.md
      - walkthrough-study.md
  - Guide:
      - methods.md
      - least-squares.md
      - closures.md
      - integrations.md
      - bounds.md
      - compile.md
      - studies.md
  - Reference:
      - api-functions.md
      - api-optimizers.md
      - data.md
      - architecture.md
  - Results:
      - benchmarks-wide.md
      - benchmarks.md
      - benchmarks-features.md
      - results-newton.md
      - results-gradient.md
