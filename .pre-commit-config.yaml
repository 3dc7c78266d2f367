# Run `pip install ".[dev]" && pre-commit install` once. The hooks use the tools of that environment,
# so they agree with .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^heprefprior/
        pass_filenames: false
      - id: notebook-outputs
        name: notebooks are stored without outputs
        entry: '"output_type":'
        language: pygrep
        types: [jupyter]
