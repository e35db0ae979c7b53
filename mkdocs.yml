site_name: physarum-jax
strict: true
theme:
  name: material
  font: false
  palette:
    primary: amber
nav:
  - Tutorial: index.md
  - Studies: studies.md
  - GPUs: gpus.md
  - Learning: learning.md
  - Gradients: gradients.md
  - Commodities and branching: commodities.md
  - Formats: formats.md
  - Mathematics: mathematics.md
  - Numerical method: numerics.md
  - Performance: performance.md
  - The paper: paper.md
  - The trap: trap.md
  - Where there is no trap: no-trap.md
  - When Euler steps converge: euler.md
  - Glossary: glossary.md
  - API reference: api.md
  - Upgrading: upgrading.md
  - Architecture: architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: true
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
