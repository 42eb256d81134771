site_name: mrijax
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false # so that site/ can be read straight from the disk

nav:
  - index.md
  - Tutorial: tutorial.md
  - Costly parts and splits: splitting.md
  - How a solve will run: explain.md
  - Methods and controllers: methods.md
  - Ensembles: ensembles.md
  - Backends: backends.md
  - Accuracy: accuracy.md
  - Saving and dense output: saving.md
  - Events and impulses: events.md
  - Gradients: gradients.md
  - Statuses: statuses.md
  - Examples: examples.md
  - Coming from another solver: migrating.md
  - Your own controller or table: extending.md
  - Tuning: tuning.md
  - Performance: performance.md
  - The paper: paper.md
  - Architecture: architecture.md
  - API reference: api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            filters: ["!^_"]
