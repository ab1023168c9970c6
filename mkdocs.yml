# The manual's site, which `make docs` builds with Zensical.
site_name: neuro-factory
use_directory_urls: false  # so that the pages also open as files

theme:
  font: false  # no request goes to another host
  features: [navigation.sections, navigation.indexes, navigation.footer, content.code.copy]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_root_full_path: false
            separate_signature: true
            members_order: source
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-network.md
      - tutorials/real-cell.md
      - tutorials/own-model.md
      - tutorials/cluster.md
  - How-to:
      - how-to/installing.md
      - how-to/planning.md
      - how-to/generating.md
      - how-to/inference.md
      - how-to/fitting.md
      - how-to/own-model.md
      - how-to/notebooks.md
      - how-to/published-models.md
      - how-to/reduced-cells.md
      - how-to/synapses.md
      - how-to/voltage-clamp.md
      - how-to/extracellular.md
      - how-to/networks.md
      - how-to/column.md
      - how-to/wiring.md
      - how-to/clusters.md
      - how-to/containers.md
      - how-to/releases.md
      - how-to/other-peoples-code.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/recipes.md
      - reference/cells.md
      - reference/model-formats.md
      - reference/recordings.md
      - reference/tables.md
      - reference/datasets.md
      - reference/runs.md
      - reference/fits.md
      - reference/brunel.md
      - reference/column.md
      - reference/wiring.md
      - reference/engines.md
      - reference/solver.md
      - reference/architecture.md
  - Validation:
      - validation/index.md
      - validation/benchmarks.md
      - validation/fitting-scores.md
      - validation/inference.md
      - validation/models.md
      - validation/voltage-clamp.md
      - validation/networks.md
      - validation/column.md
      - validation/wiring.md
      - validation/large-jobs.md
