site_name: pymc-dm
site_description: Robust mixture models for PyMC, by divergence minimisation
strict: true
# So that the built pages can be opened from the disk.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Overview: index.md
  - Getting started: getting-started.md
  - When not to use it: when-not-to-use.md
  - Fitting:
      - Models that fit: models.md
      - Regressions and vectors: rows.md
      - Groups: groups.md
      - Compound distributions: distributions.md
      - Choosing a divergence: divergences.md
      - Choosing a density: densities.md
      - Options of a fit: fitting.md
      - Priors: priors.md
      - Choosing K: choosing-k.md
      - Large data and clusters: large-data.md
      - Image segmentation: segmentation.md
  - After the fit:
      - The result: results.md
      - Uncertainty and tests: uncertainty.md
      - Diagnostics: diagnostics.md
      - Plots: plots.md
      - Beside MCMC: mcmc.md
  - Evidence:
      - The method: method.md
      - Validation: validation.md
      - Reproduction: reproduction.md
      - Performance: performance.md
  - API reference: api.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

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
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
