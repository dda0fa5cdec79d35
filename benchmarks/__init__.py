"""mailtoll beside the programs that it replaces. See docs/performance.md."""
