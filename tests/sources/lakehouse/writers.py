"""Tables with a past. What the libraries read but cannot write is written by the formats' specs."""

import json
import struct
import uuid
import zlib
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import _dataframe_to_data_files
from pyiceberg.table.snapshots import Operation, Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate
from pyiceberg.typedef import Record
from pyroaring import BitMap

import dcoreset

KEYS = ["a b", "p%20q", "c:é", None]
_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def rows(start, stop):
    """`y` numbers the rows."""
    numbers = range(start, stop)
    return pa.table(
        {
            "y": [float(i) for i in numbers],
            "x": np.random.default_rng(start).normal(size=len(numbers)),
            "k": [KEYS[i % 4] for i in numbers],
            "day": [date(2026, 1, 1) + timedelta(i // 100) for i in numbers],
            "m": [{"a": i, "b": -i} if i % 7 else None for i in numbers],
        }
    )


def read(data, names, **options):
    """Every row, through a coreset with room for all."""
    keep = [name for name in names if name != "y"]
    core = dcoreset.reduce(data, target="y", features=[], keep=keep, size=10**5, **options)
    return listed(core.to_arrow().select(names))


def listed(table):
    return sorted(table.to_pylist(), key=lambda row: row["y"])


def _bitmap(positions):
    """A deletion vector, which both formats spell alike."""
    return struct.pack("<IQI", 1681511377, 1, 0) + BitMap(positions).serialize()


def _framed(data):
    return struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))


class Delta:
    def __init__(self, folder, partitioned=False, **configuration):
        self.path = folder / "the table"
        settings = {f"delta.{name}": value for name, value in configuration.items()}
        keys = ["k", "day"] if partitioned else None
        write_deltalake(self.path, rows(0, 100), partition_by=keys, configuration=settings)

    @property
    def table(self):
        return DeltaTable(self.path)

    @property
    def version(self):
        return str(self.table.version())

    def own_rows(self):
        return pa.table(self.table.scan())

    def append(self, table):
        write_deltalake(self.path, table, mode="append", schema_mode="merge")

    def overwrite(self, table):
        write_deltalake(self.path, table, mode="overwrite")

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        assert self.table.optimize.compact()["numFilesRemoved"]

    def actions(self, kind):
        commits = sorted(self.path.glob("_delta_log/*.json"))
        lines = (json.loads(line) for path in commits for line in path.read_text().splitlines())
        return [line[kind] for line in lines if kind in line]

    def commit(self, *actions):
        path = self.path / f"_delta_log/{self.table.version() + 1:020}.json"
        path.write_text("\n".join(map(json.dumps, actions)))

    def swap_names(self, one, other):
        metadata = self.actions("metaData")[-1]
        schema = json.loads(metadata["schemaString"])
        for field in schema["fields"]:
            for each in (field, *(field["type"]["fields"] if field["name"] == "m" else ())):
                each["name"] = {one: other, other: one}.get(each["name"], each["name"])
        self.commit({"metaData": metadata | {"schemaString": json.dumps(schema)}})

    def mark_deleted(self, positions):
        """In the file that was added last."""
        add, data, name = self.actions("add")[-1], _bitmap(positions), uuid.UUID(int=len(positions))
        (self.path / f"deletion_vector_{name}.bin").write_bytes(b"\1" + _framed(data))
        words = struct.unpack(">4I", name.bytes)
        vector = {
            "storageType": "u",
            "pathOrInlineDv": "".join(
                _Z85[w // 85**p % 85] for w in words for p in range(4, -1, -1)
            ),
            "offset": 1,
            "sizeInBytes": len(data),
            "cardinality": len(positions),
        }
        remove = {key: add[key] for key in ("path", "deletionVector") if add.get(key)}
        self.commit(
            {"remove": remove | {"dataChange": True}},
            {"add": add | {"deletionVector": vector, "dataChange": True}},
        )


class _DeletesWriter(manifest.ManifestWriterV2):
    def content(self):
        return manifest.ManifestContent.DELETES

    @property
    def _meta(self):
        return super()._meta | {"content": "deletes"}


class Iceberg:
    def __init__(self, folder, partitioned=False, warehouse=None, **properties):
        warehouse = warehouse or f"file://{folder}"
        catalog = SqlCatalog("c", uri=f"sqlite:///{folder}/c.db", warehouse=warehouse, **properties)
        catalog.create_namespace("n")
        self.table, self.folder = catalog.create_table("n.t", rows(0, 9).schema), folder / "n/t"
        if partitioned:
            with self.table.update_spec() as spec:
                spec.add_identity("k")
        self.append(rows(0, 100))

    @property
    def path(self):
        return self.table.metadata_location

    @property
    def version(self):
        return str(self.table.current_snapshot().snapshot_id)

    def own_rows(self):
        return self.table.scan().to_arrow()

    def append(self, table):
        with self.table.update_schema() as schema:
            schema.union_by_name(table.schema)
        self.table.append(table)

    def overwrite(self, table):
        self.table.overwrite(table)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        table = self.table
        files = _dataframe_to_data_files(table.metadata, self.own_rows(), table.io)
        self._commit(Operation.REPLACE, manifest.ManifestWriterV2, files, [])

    def swap_names(self, one, other):
        parent = "m." * (one in ("a", "b"))
        for old, new in ((one, "between"), (other, one), ("between", other)):
            with self.table.update_schema() as schema:
                schema.rename_column(parent + old, new)

    def mark_deleted(self, positions, form="PARQUET", content="POSITION_DELETES"):
        """In the file that was added last."""
        data = next(iter(self.table.scan().plan_files())).file
        path = Path(self.folder, f"data/deletes-{self.version}")
        if form == "PARQUET":
            names = [data.file_path] * len(positions) + ["another file"]
            pq.write_table(pa.table({"file_path": names, "pos": [*positions, 1]}), path)
        else:
            blob = _framed(_bitmap(positions))
            facts = {"type": "deletion-vector-v1", "fields": [], "offset": 4, "length": len(blob)}
            facts |= {"snapshot-id": -1, "sequence-number": -1}
            facts["properties"] = {"referenced-data-file": data.file_path}
            footer = json.dumps({"blobs": [facts]}).encode()
            path.write_bytes(b"PFA1%sPFA1%s%sPFA1" % (blob, footer, struct.pack("<Q", len(footer))))
        deletes = manifest.DataFile.from_args(
            content=manifest.DataFileContent[content],
            file_path=f"file://{path}",
            file_format=manifest.FileFormat[form],
            partition=Record(*data.partition),
            record_count=len(positions),
            file_size_in_bytes=path.stat().st_size,
        )
        kept = self.table.current_snapshot().manifests(self.table.io)
        self._commit(Operation.DELETE, _DeletesWriter, [deletes], kept)

    def _commit(self, operation, writer, files, kept):
        table, parent = self.table, self.table.current_snapshot().snapshot_id
        number, sequence = table.metadata.new_snapshot_id(), table.metadata.next_sequence_number()
        own, listing = (f"{table.location()}/metadata/{number}-{n}.avro" for n in ("m", "list"))
        with writer(
            table.spec(), table.schema(), table.io.new_output(own), number, "null"
        ) as added:
            for file in files:
                added.add(manifest.ManifestEntry.from_args(snapshot_id=number, data_file=file))
        output = table.io.new_output(listing)
        with manifest.write_manifest_list(2, output, number, parent, sequence, "null") as manifests:
            manifests.add_manifests([*kept, added.to_manifest_file()])
        snapshot = Snapshot(
            snapshot_id=number,
            parent_snapshot_id=parent,
            sequence_number=sequence,
            manifest_list=listing,
            summary=Summary(operation),
            schema_id=table.schema().schema_id,
        )
        main = SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=number)
        table._do_commit((AddSnapshotUpdate(snapshot=snapshot), main), ())


def delta_with_vectors(folder, **settings):
    return Delta(folder, enableDeletionVectors="true", **settings)


def delta_by_name(folder, **settings):
    return Delta(folder, **{"columnMapping.mode": "name"}, **settings)


def delta_by_id(folder, **settings):
    return Delta(folder, **{"columnMapping.mode": "id"}, **settings)
