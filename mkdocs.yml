# The manual as a site: `mkdocs build --strict` writes it to site/, and `mkdocs serve` shows it.
site_name: opsplit
site_description: Operator splitting for sums of functions, convex or not
use_directory_urls: false
watch: [README.md, CHANGELOG.md, opsplit]

# docs/site/reference.py adds the group "Modules".
nav:
  - Start here:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Gallery: gallery.md
  - How to:
      - Solve, and solve again: solving.md
      - Use linear maps: maps.md
      - Name several unknowns: unknowns.md
      - Use tensors: tensors.md
      - Differentiate a solution: gradients.md
      - Solve CVXPY models: cvxpy.md
      - Handle badly scaled data: scaling.md
      - Fit sparse models: sparse-fits.md
      - Find best subsets: recipes.md
      - Solve large problems: large-problems.md
      - Compare solvers: comparing.md
      - Compute worst-case rates: rates.md
      - Use the command line: command-line.md
      - Extend opsplit: plugins.md
  - Reference:
      - How a run ends: endings.md
      - Operators: operators.md
      - Schemes, steps and accelerators: choosing.md
      - The schemes compared: schemes.md
      - Array files: files.md
      - API: api.md
      - Architecture: architecture.md
      - Performance: performance.md
      - The paper's experiments: paper.md
      - Changelog: repository/CHANGELOG.md

not_in_nav: /repository/
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, and no download
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: indigo }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: indigo }
extra:
  generator: false
extra_css: [site/style.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

hooks:
  - docs/site/reference.py
  - docs/site/repository.py
  - docs/site/formulas.py

plugins:
  - search:
      separator: '[\s\-.,:()\[\]`"/]+'  # so that "compose" finds opsplit.prox.compose
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            line_length: 88
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_overloads: false
