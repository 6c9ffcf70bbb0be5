"""The study of Paudel and Yamaleev (arXiv:2506.10820), repeated. scripts/reproduce-paper runs it."""
