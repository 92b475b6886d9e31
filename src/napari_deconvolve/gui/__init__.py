"""The napari plugin: the only importer of Qt and napari."""
