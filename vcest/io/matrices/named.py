"""A symmetric matrix together with the IDs of its rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcest.io.samples import FamilyIds
from vcest.io.tables.text import Text
from vcest.runtime.arrays import Floats


@dataclass(frozen=True)
class NamedMatrix:
    """A relationship matrix or its inverse, dense or sparse, with both triangles filled."""

    ids: Text
    values: Floats | sparse.csr_array
    markers: int = 0  # how many a genomic matrix was made from
    families: FamilyIds | None = None  # the two IDs by which PLINK and GCTA know each row

    def dense(self) -> Floats:
        """The values in a new dense array."""
        if isinstance(self.values, np.ndarray):
            return self.values.copy()
        return self.values.toarray()
