site_name: bayes_nbgam
site_description: Negative binomial GAMs and nonlinear models, fitted as in R and sampled with PyMC
# Pages link to files, so that site/index.html works without a server.
use_directory_urls: false
hooks: [docs/hooks.py]
extra_css: [site.css]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, bayes_nbgam, notebooks]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], ignore: ["*.md"], cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - tutorial.md
  - from-r.md
  - Models: [formulas.md, smooths.md, shapes.md, lags.md, random-effects.md, spatial.md, smoothness.md, likelihood.md, nonlinear.md, families.md, measurements.md, many.md, extending.md]
  - Results: [effects.md, answers.md, cross-validation.md, bayesian.md, pymc.md]
  - Files: [data.md, large-data.md, command-line.md, file-format.md]
  - Notebooks:
      - notebooks/1-titanic-regression.ipynb
      - notebooks/2-road-deaths-gam.ipynb
      - notebooks/3-excess-zeros.ipynb
      - notebooks/4-multiplicative-terms.ipynb
      - notebooks/5-extending-in-pymc.ipynb
      - notebooks/6-whooping-cough-map.ipynb
      - notebooks/7-heat-cold-and-deaths.ipynb
      - notebooks/8-a-community-of-mites.ipynb
  - Reference:
      - Overview: api.md
      - reference/model.md
      - reference/fit.md
      - reference/posterior.md
      - reference/cross-validation.md
      - reference/many.md
      - reference/families.md
      - reference/functions.md
      - reference/errors.md
      - reference/contracts.md
  - Background: [methods.md, validation.md, benchmarks.md, architecture.md, CONTRIBUTING.md]
