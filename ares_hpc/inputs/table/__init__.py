"""The one reader of tables: text, CSV, ECSV, CDS, IPAC, VOTable, FITS, HDF5, Parquet and NumPy, gzipped or not."""

from ares_hpc.inputs.table.base import Table
from ares_hpc.inputs.table.formats import open_table

__all__ = ["Table", "open_table"]
