"""Invoices, payments and stamps, with one module for each rail."""
