site_name: tablecombine
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - mortality-study.md
  - How-to:
      - completion.md
      - files.md
      - publishers.md
      - estimability.md
      - smoothing.md
      - tests-and-search.md
      - diagnostics.md
      - life-tables.md
      - report.md
      - large-studies.md
      - python.md
      - The papers:
          - papers/fellingham-tolley.md
          - papers/andersen.md
          - papers/solomon.md
          - papers/beard-perks.md
          - papers/renshaw-haberman.md
          - cohorts.md
  - Explanation:
      - model.md
      - uncertainty.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - commands.md
      - analysis-file.md
      - formulas.md
      - api.md
      - saved-fits.md
      - datasets/README.md
      - glossary.md

not_in_nav: |
  datasets/*/SOURCE.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
