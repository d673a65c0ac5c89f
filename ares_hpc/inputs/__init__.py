"""From files to tables, sky maps, catalogues, masks and selections."""
