site_name: gym-bistable
site_description: Write bits into a chain of bistable springs
strict: true
use_directory_urls: false  # so that the pages also open straight from the disk

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
  - For physicists:
      - simulate.md
      - own-chain.md
      - rigs.md
      - design.md
      - agents.md
  - For RL researchers:
      - environments.md
      - training.md
      - transfer.md
      - tuning.md
      - benchmark.md
  - Explanation:
      - model.md
      - planner.md
      - recorded.md
      - learning.md
      - paper.md
      - speed.md
  - Reference:
      - reference.md
      - files.md
      - api.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow

extra_css:
  - theme/extra.css
hooks:
  - docs/theme/formulas.py
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:  # the environments document the keywords that `**keywords` takes
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            extensions: [docs/theme/examples.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
