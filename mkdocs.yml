site_name: mapie-uacqr
site_description: Prediction intervals for MAPIE that widen where the model is uncertain
docs_dir: build/pages # docs/scripts/gather.py fills it.
site_dir: build/site

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
  - How-to:
      - Migrate from MAPIE: migrating.md
      - Choose a method and a model: choosing.md
      - Neural networks: networks.md
      - Compare and audit: comparing.md
      - Clusters and series: rows.md
      - Forecasts and several targets: forecasting.md
      - Use a model in production: service.md
      - Your own ensemble: extending.md
  - Explanation:
      - How it works: how-it-works.md
      - Methods and guarantee: methods.md
  - Reference:
      - Overview: api.md
      - Split regressor: reference/split.md
      - Regressor for MAPIE 0.9 code: reference/mapie-0.9.md
      - Cross-conformal regressor: reference/cross.md
      - Several targets: reference/multioutput.md
      - Scores: reference/scores.md
      - Ensembles: reference/ensembles.md
      - Networks: reference/networks.md
      - Comparison and plots: reference/comparison.md
      - Registration and warnings: reference/package.md
      - Input and warnings: input.md
      - Changelog: changelog.md
      - Contributing: contributing.md
  - Results:
      - What you gain: results.md
      - Reproducing the paper: paper.md
      - Speed and memory: speed.md

not_in_nav: examples/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  variant: classic
  font: false # The site loads nothing from another host.
  palette:
    primary: blue grey
    accent: blue
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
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
            # Only these members are for users. The others are internal.
            filters: ["^(fit|fit_conformalize|conformalize|predict|predict_(interval|frame|quantiles|cdf|totals|members|spread)|update|stream_status|save|score|decompose_width|reset|set_params|from_fitted|forward|summary|best)$"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
