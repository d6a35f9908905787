site_name: fpgen
site_description: Transition laws, paths and likelihoods for any diffusion declared in sympy
site_dir: out/site
use_directory_urls: false # so that the site opens from disk, with no server
strict: true
validation:
  anchors: warn
  omitted_files: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/home_page.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Worked examples:
      - allele-counts.md
      - rates-and-volatility.md
      - reaction-times.md
  - Models:
      - declaring.md
      - walls.md
      - calls.md
      - plane.md
      - many-coordinates.md
  - Questions:
      - laws.md
      - paths.md
      - passage.md
      - inference.md
      - hidden.md
  - Tools:
      - verifying.md
      - generating.md
      - cli.md
      - paper.md
  - Reference:
      - accuracy.md
      - performance.md
      - api.md
  - How it works:
      - method.md
      - methods/ratio.md
      - methods/series.md
      - methods/line.md
      - methods/plane.md
      - methods/passage.md
      - methods/hidden.md
      - methods/features.md
      - architecture.md
