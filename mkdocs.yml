site_name: lcrjax
theme: readthedocs
nav:
  - A first result: index.md
  - Guides for an agency:
      - files.md
      - databases.md
      - publishing.md
      - nightly.md
      - annual.md
      - audit.md
  - Guides for Python and JAX:
      - python.md
      - jax.md
      - solvers.md
      - tuning.md
      - extending.md
      - scale.md
  - Reference:
      - columns.md
      - context.md
      - screening.md
      - limits.md
      - data.md
      - api.md
  - How it works, and how well:
      - model.md
      - trust.md
      - benchmarks.md
      - paper.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
validation:
  anchors: warn
  omitted_files: warn
