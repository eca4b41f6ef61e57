repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy, as in CI
        entry: scripts/run lint
        language: system
        pass_filenames: false
        files: \.(py|ipynb|toml)$
