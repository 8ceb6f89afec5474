site_name: lcrjax
theme: readthedocs
nav:
  - index.md
  - files.md
  - python.md
  - nightly.md
  - publishing.md
  - screening.md
  - context.md
  - trust.md
  - model.md
  - solvers.md
  - tuning.md
  - scale.md
  - benchmarks.md
  - paper.md
  - data.md
  - extending.md
  - architecture.md
  - api.md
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
