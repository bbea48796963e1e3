site_name: galahad_xp
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [extra.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - def_list
  - md_in_html
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            show_labels: false
            filters: ["!^_"]
nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/spectrum.md
      - tutorials/unmixing.md
      - tutorials/synthetic_control.md
      - tutorials/growth.md
      - tutorials/stokes.md
      - tutorials/metabolism.md
      - recipes.md
  - Solvers: [blls.md, sllsb.md, clls.md, fits.md, sbls.md, wcp.md]
  - Using them: [calling.md, integrations.md, gpu.md, performance.md, reference.md]
  - Switching: [scipy.md, galahad.md]
  - Contributing: [architecture.md]
