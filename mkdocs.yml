site_name: hbpc-dask
site_description: Solve stiff differential equations in parallel across time

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/installing.md
      - how-to/from-scipy.md
      - how-to/large-systems.md
      - how-to/daes.md
      - how-to/resets.md
      - how-to/fields.md
      - how-to/ensembles.md
      - how-to/sensitivities.md
      - how-to/choosing.md
      - how-to/planning.md
      - how-to/dask-clusters.md
      - how-to/deployment.md
      - how-to/checkpoints.md
  - Reference:
      - reference/solving.md
      - reference/tracing.md
      - reference/api.md
      - reference/command.md
      - reference/dashboard.md
      - reference/errors.md
      - reference/formats.md
  - Explanation:
      - explanation/method.md
      - explanation/adaptive-steps.md
      - explanation/parallelism.md
      - explanation/compiled.md
      - explanation/paper.md
      - explanation/architecture.md
  - Benchmarks:
      - benchmarks/method.md
      - benchmarks/odes.md
      - benchmarks/ensembles.md
      - benchmarks/pdes.md
      - benchmarks/daes.md
      - benchmarks/resets.md
      - benchmarks/sensitivities.md
      - benchmarks/clusters.md
