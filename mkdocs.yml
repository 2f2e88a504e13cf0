site_name: pyxams
theme: {name: readthedocs, navigation_depth: 2, highlightjs: false}
# So that the site can be opened from the disk.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /examples/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            show_overloads: false
            filters: ["!^_"]
nav:
  - index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/workers.md
      - how-to/inbox.md
      - how-to/transactions.md
      - how-to/messaging.md
      - how-to/asyncio.md
      - how-to/sqlalchemy.md
      - how-to/django.md
      - how-to/celery.md
      - how-to/tasks.md
      - how-to/xa.md
      - how-to/integrations.md
      - how-to/testing.md
      - how-to/deployment.md
      - how-to/observability.md
      - how-to/runbook.md
  - Explanation:
      - explanation/guarantee.md
      - explanation/choosing.md
      - explanation/transports.md
      - explanation/speed.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/api.md
      - reference/cli.md
      - reference/configuration.md
      - reference/connections.md
      - reference/brokers.md
      - reference/databases.md
      - reference/tables.md
      - reference/stomp.md
      - reference/from-java.md
