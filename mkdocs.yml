# The manual. `make docs` builds it into site/, which needs no server and asks no other host for anything.
site_name: rcl-torch
site_description: Average treatment effects from tables, images and text, in PyTorch
use_directory_urls: false
hooks: [docs/tools/hooks.py]
exclude_docs: /tools/
extra_css: [manual.css]

theme:
  name: material
  font: false # the default comes from Google
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

nav:
  - Home: index.md
  - Tutorials:
      - Your first study: guide.md
      - RCL in a training loop: head.md
  - How-to guides:
      - Read your own table: tables.md
      - Use text and images: inputs.md
      - Match the study's design: designs.md
      - Choose, save and rerun: studies.md
      - Use your own network: networks.md
      - Use GPUs and clusters: scaling.md
      - Troubleshoot: troubleshooting.md
  - Explanation:
      - The method: method.md
      - The models: models.md
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Architecture: architecture.md
  - Reference:
      - Python API: api.md
      - Command-line settings: settings.md
      - Alarms and warnings: warnings.md
      - The report and its files: report.md
      - Built-in data: data.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - md_in_html
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true } # the hook turns what this finds into MathML

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: table
            docstring_options: { warn_missing_types: false }
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
