"""What builds the manual's site from `docs`. Its configuration is `.ci/mkdocs.yml`."""
