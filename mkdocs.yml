site_name: jaxepi
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/_mathml.py, docs/_snippets.py]
exclude_docs: "*.py"
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            inherited_members: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - tutorial.md
  - which-method.md
  - Guides:
      - guide/models.md
      - guide/populations.md
      - guide/triggers.md
      - guide/simulate.md
      - guide/stochastic.md
      - guide/analysis.md
      - guide/files.md
      - guide/datasets.md
      - guide/fit.md
      - guide/posterior.md
      - guide/problem.md
      - guide/surveillance.md
      - guide/observe.md
      - guide/gradients.md
      - guide/particles.md
      - guide/reconstruct.md
      - guide/r0.md
      - guide/study.md
      - guide/rt.md
      - guide/forecast.md
      - guide/extend.md
      - guide/results.md
      - guide/scale.md
  - Methods:
      - methods/ode.md
      - methods/stochastic.md
      - methods/analysis.md
      - methods/inference.md
      - methods/particles.md
      - methods/augmentation.md
      - methods/r0.md
      - methods/rt.md
      - methods/forecast.md
  - Validation:
      - validation/index.md
      - validation/kikwit.md
      - validation/r0.md
      - validation/rt.md
      - validation/forecast.md
      - validation/smallpox.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/core.md
      - benchmarks/gradients.md
      - benchmarks/surveillance.md
      - benchmarks/stochastic.md
      - benchmarks/kikwit.md
      - benchmarks/r0.md
      - benchmarks/rt.md
      - benchmarks/gpu.md
  - coming-from.md
  - api.md
  - architecture.md
