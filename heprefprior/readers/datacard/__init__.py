"""Combine datacards: counting experiments and templates."""
