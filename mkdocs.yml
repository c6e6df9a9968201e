site_name: jaxqr
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Getting started: index.md
  - Guides:
      - From a data frame to a model: tutorial.md
      - Choosing the penalty: selection.md
      - Groups, the elastic net and signs: penalties.md
      - Several quantiles at once: joint.md
      - From a survey to a table: survey.md
      - Standard errors and intervals: inference.md
      - Panels and fixed effects: panels.md
      - From a PLINK file to a model: genotypes.md
      - Coming from other packages: other-packages.md
      - Solvers and precision: solvers.md
      - Screening, and rules of your own: rules.md
      - Gradients and batches: gradients.md
      - Research with jaxqr: research.md
      - Large data: scale.md
      - Several devices: devices.md
      - GPU and TPU: accelerators.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - Reproducing the paper: reproduction.md
  - API reference: api.md
  - Development: development.md

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            members_order: source
            docstring_section_style: list
