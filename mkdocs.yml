site_name: torch-mmsb
theme: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - choosing.md
  - recipes.md
  - optimizers.md
  - training-loops.md
  - preconditioning.md
  - large-data.md
  - batches.md
  - manifolds.md
  - beyond-the-fit.md
  - statuses.md
  - distributed.md
  - migrating.md
  - api.md
  - method.md
  - experiments.md
  - benchmarks.md
  - solvers.md
  - architecture.md
  - changelog.md
