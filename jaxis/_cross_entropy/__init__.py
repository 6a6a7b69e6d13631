"""Learned tilts, fitted by the cross-entropy method."""
