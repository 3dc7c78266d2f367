"""HistFactory models: pyhf workspaces, their patches, and XML configurations."""
