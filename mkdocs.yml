site_name: torchslice
site_description: Exact Bayesian nonparametric clustering and profile regression on large tables, in PyTorch
use_directory_urls: false  # so that site/index.html also opens with no server

nav:
  - Home: index.md
  - Guide:
      - guide/profile-regression.md
      - guide/clustering.md
      - guide/embeddings.md
      - guide/verdict.md
      - guide/model.md
      - guide/gpus.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/inputs.md
      - reference/outcomes.md
      - reference/methods.md
      - reference/premium.md
      - reference/upgrading.md
      - reference/architecture.md
      - reference/bibliography.md
  - Evidence:
      - evidence/speed.md
      - evidence/answers.md
      - evidence/exactness.md
      - evidence/gpu.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that no page needs the network
  icon:
    logo: material/scatter-plot
  palette:
    primary: custom
    accent: custom
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow, toc.integrate]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [scripts/site/pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false  # each argument is described in words
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
