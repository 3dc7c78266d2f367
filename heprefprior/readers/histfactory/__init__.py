"""HistFactory models: pyhf workspaces and their patches, XML, HS3 and RooWorkspaces."""
