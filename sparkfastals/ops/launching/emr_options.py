"""The settings of an EMR cluster, and their checks."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from sparkfastals.errors import InputError
from sparkfastals.options import check_number

MOST_DISK_GB = 16_384  # of one EBS volume
_FIRST_RELEASE = (7, 1)  # the first that lists Python 3.11


@dataclass(frozen=True)
class EmrOptions:
    staging: str
    region: str | None = None
    release: str = "emr-7.12.0"
    subnet: str | None = None
    service_role: str = "EMR_DefaultRole"
    instance_profile: str = "EMR_EC2_DefaultRole"
    driver_type: str | None = None
    worker_type: str | None = None
    workers: int = 2
    spot_workers: int = 0
    idle_minutes: int = 15
    timeout_hours: float = 24
    tags: Mapping[str, str] = field(default_factory=dict)
    disk_gb: int | None = None

    def __post_init__(self) -> None:
        check_number("--timeout-hours", self.timeout_hours, 0.01)
        match = re.fullmatch(r"emr-(?:spark-)?(\d+)\.(\d+)\.\d+", self.release)
        if not match or (int(match[1]), int(match[2])) < _FIRST_RELEASE:
            raise InputError(
                f"The release {self.release} cannot run sparkfastals. Set --release to emr-7.1.0 "
                "or later."
            )
        if not re.fullmatch(r"s3://[a-z0-9][a-z0-9.-]+(/[^?#%]*)?", self.staging):
            raise InputError(
                "--staging must be a folder on S3, written as s3://bucket/folder, with no "
                "credentials in it and none of ? # %."
            )
