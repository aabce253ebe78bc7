//! Shapes and the relations between them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use geo::relate::IntersectionMatrix;
use geo::{Geometry, Intersects, Point, Relate};
use tidemill_core::{Column, DataType, Result, error, geometry, limits};

use super::Returns::Type;
use super::{BOOL, Call, Param, Scalar, kernel, rewrite, varchar};

pub(super) const ANY_SHAPE: DataType = DataType::Geometry(limits::COLUMN_LENGTH_MAX);
const POINT_BYTES: u32 = 21;
const TWO_SHAPES: &[Param] = &[Param::Geometry; 2];

pub(super) const FUNCTIONS: &[Scalar] = &[
    rewrite("st_geomfromtext", &[Param::Text], |binder, mut args| binder.cast(args.remove(0), ANY_SHAPE)),
    kernel("st_astext", &[Param::Geometry], varchar(limits::COLUMN_LENGTH_MAX), |call| {
        call.try_write(|row, out| {
            Ok(geometry::wkt_from_wkb(call[0].bytes(row)).map(|text| out.extend(text.bytes())).is_some())
        })
    }),
    kernel("st_makepoint", &[Param::Double; 2], Type(DataType::Geometry(POINT_BYTES)), |call| {
        call.write(|row, out| {
            out.extend(geometry::wkb_from_shape(&Point::new(call[0].get(row), call[1].get(row)).into()))
        })
    }),
    kernel("st_intersects", TWO_SHAPES, BOOL, |call| test(call, |left, right| left.intersects(right))),
    kernel("st_equals", TWO_SHAPES, BOOL, |call| relate(call, IntersectionMatrix::is_equal_topo)),
    kernel("st_touches", TWO_SHAPES, BOOL, |call| relate(call, IntersectionMatrix::is_touches)),
    kernel("st_covers", TWO_SHAPES, BOOL, |call| relate(call, IntersectionMatrix::is_covers)),
    kernel("st_contains", TWO_SHAPES, BOOL, |call| relate(call, IntersectionMatrix::is_contains)),
    kernel("st_containsproperly", TWO_SHAPES, BOOL, |call| relate(call, IntersectionMatrix::is_contains_properly)),
];

fn relate(call: &Call, holds: fn(&IntersectionMatrix) -> bool) -> Result<Column> {
    test(call, |left, right| holds(&left.relate(right)))
}

fn test(call: &Call, holds: impl Fn(&Geometry, &Geometry) -> bool) -> Result<Column> {
    let invalid =
        || error!(ARGUMENT_VALUE, "the shapes cannot be related; check that no polygon crosses itself or another");
    let shape = |wkb: &[u8]| Ok(geometry::shape_from_wkb(wkb));
    let (mut left, mut right) = (call.prepared(0, shape)?, call.prepared(1, shape)?);
    call.try_map(|row| {
        let (Some(left), Some(right)) = (left.get(row)?, right.get(row)?) else { return Ok(None) };
        // The library may panic on a shape that is not topologically valid. It shares no state, so that is contained.
        catch_unwind(AssertUnwindSafe(|| Some(holds(left, right)))).map_err(|_| invalid())
    })
}
