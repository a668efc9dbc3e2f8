"""The stable names of findings, as ``findings.txt`` and the key ``allow`` have them. docs/findings.md explains each."""

from typing import Literal

FindingName = Literal[
    # tables
    "other_sheets",
    "error_cells",
    "thousands_points",
    "doubtful_columns",
    "ignored_options",
    # records
    "missing_codes",
    "wild_values",
    "copied_lines",
    "codes_as_levels",
    "incomplete_records",
    "unmatched_records",
    "traits_on_separate_rows",
    # IDs and pedigrees
    "two_spellings",
    "spoilt_ids",
    "formula_names",
    "animals_not_in_pedigree",
    "listed_animals_not_found",
    "placeholder_parents",
    "groups_as_animals",
    "parents_born_later",
    "male_dams",
    # genotypes
    "doubtful_coding",
    "report_lacks_samples",
    "stale_cross_reference",
    "failed_samples",
    "lost_markers",
    "wrong_samples",
    "wrong_parents",
    "duplicate_samples",
    "many_conflicts",
    "genotypes_out_of_order",
    "mirrored_markers",
    "mixed_strands",
    "other_frequencies",
    # models
    "own_covariate",
    "measurement_as_class",
    "unused_pedigree",
    "groups_without_records",
    "thin_groups",
    "animals_without_group",
    "ineffective_keys",
    # variances and earlier runs
    "variances_not_given",
    "variances_of_another_model",
    "unconverged_run",
    "stale_results",
]
