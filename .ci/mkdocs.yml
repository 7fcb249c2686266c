# From the project's root: python -m mkdocs build -f .ci/mkdocs.yml
site_name: drotorch
site_description: Distributionally robust training for PyTorch
docs_dir: ../docs
site_dir: ../build/site
strict: true
hooks: [../scripts/manual/hooks.py]
watch: [../drotorch, ../README.md]

nav:
  - Home: index.md
  - Start:
      - quick-start.md
      - concepts.md
      - terminology.md
  - Guides:
      - groups.md
      - networks.md
      - fine-tuning.md
      - trainers.md
      - evaluation.md
      - reweighting.md
      - linear.md
      - optimizer.md
  - Reference:
      - api.md
      - command-line.md
      - files.md
      - formats.md
      - limits.md
      - changelog.md
  - Background:
      - benchmarks.md
      - paper.md
  - Development:
      - contributing.md
      - architecture.md
      - solvers.md
not_in_nav: /source/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The default fonts come from another host.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [assets/manual.css]
extra:
  # Without a script of this name, the offline plugin links to one on another host.
  polyfills: [assets/iframe-worker.js]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search:
      # Splitting at dots and brackets lets a search for `loader` find `dro.loader()`.
      separator: '[\s\-,:!=\[\]()"`/.;]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            extensions: [scripts.manual.docstrings]
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
