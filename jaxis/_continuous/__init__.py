"""Continuous time. A model and an event become a process in steps that carries its clock, and an event on that."""
