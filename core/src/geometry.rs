//! GEOMETRY values: written as well-known text (WKT), held as little-endian well-known binary (WKB).
//!
//! Invariant: a shape that leaves this module is two-dimensional, has finite coordinates and nests boundedly.

use std::fmt::Write;

use geo_types::{
    Coord, Geometry, GeometryCollection, LineString, MultiLineString, MultiPoint, MultiPolygon, Point, Polygon,
};

use crate::varint::Reader;
use crate::{Result, error};

/// Of parentheses in text, and of collections in binary.
const NESTING_MAX: usize = 16;

const POINT: u32 = 1;
const LINE: u32 = 2;
const POLYGON: u32 = 3;
const MULTI_POINT: u32 = 4;
const MULTI_LINE: u32 = 5;
const MULTI_POLYGON: u32 = 6;
const COLLECTION: u32 = 7;
/// WKB has no count for a point, so by convention an empty one has NaN for both coordinates.
const EMPTY_POINT: &[u8] = b"\x01\x01\0\0\0\0\0\0\0\0\0\xF8\x7F\0\0\0\0\0\0\xF8\x7F";
const EMPTY_POINT_TEXT: &str = "POINT EMPTY";

pub fn wkb_from_wkt(text: &str) -> Result<Vec<u8>> {
    let refuse = |cause: &str| {
        let start: String = text.chars().take(40).collect();
        error!(BAD_INSERT_VALUE, "'{start}' is not a geometry: {cause}; write it as in 'POINT(1 2)'")
    };
    check_outline(text).map_err(refuse)?;
    let parsed: wkt::Wkt<f64> = text.parse().map_err(refuse)?;
    if parsed.dimension() != wkt::types::Dimension::XY {
        return Err(refuse("only two dimensions are supported"));
    }
    if matches!(&parsed, wkt::Wkt::Point(point) if point.coord().is_none()) {
        return Ok(EMPTY_POINT.to_vec());
    }
    let shape = Geometry::try_from(parsed).map_err(|cause| refuse(&cause.to_string()))?;
    let wkb = wkb_from_shape(&shape);
    shape_from_wkb(&wkb).ok_or_else(|| refuse("a line needs two points, a ring three, and all must be finite"))?;
    Ok(wkb)
}

/// The WKT parser recurses without a bound and passes over whatever follows the shape.
fn check_outline(text: &str) -> Result<(), &'static str> {
    let mut depth = 0;
    for (position, byte) in text.bytes().enumerate() {
        match byte {
            b'(' if depth == NESTING_MAX => return Err("it nests too deeply"),
            b'(' => depth += 1,
            b')' if depth > 1 => depth -= 1,
            b')' if !text[position + 1..].trim().is_empty() => return Err("text follows its end"),
            _ => {}
        }
    }
    Ok(())
}

pub fn wkb_from_shape(shape: &Geometry) -> Vec<u8> {
    let mut writer = WkbWriter(Vec::new());
    writer.shape(shape);
    writer.0
}

/// `None` unless the bytes are exactly one well-formed shape.
pub fn shape_from_wkb(wkb: &[u8]) -> Option<Geometry> {
    if wkb == EMPTY_POINT {
        return Some(MultiPoint(Vec::new()).into());
    }
    let mut reader = WkbReader(Reader(wkb));
    reader.shape(0).filter(|_| reader.0.0.is_empty())
}

/// With six decimals to a coordinate, as TDengine prints it.
pub fn wkt_from_wkb(wkb: &[u8]) -> Option<String> {
    if wkb == EMPTY_POINT {
        return Some(EMPTY_POINT_TEXT.to_owned());
    }
    let mut text = String::new();
    print_shape(&mut text, &shape_from_wkb(wkb)?);
    Some(text)
}

/// With every digit that a coordinate needs to be read back.
pub fn exact_wkt_from_wkb(wkb: &[u8]) -> Option<String> {
    if wkb == EMPTY_POINT {
        return Some(EMPTY_POINT_TEXT.to_owned());
    }
    shape_from_wkb(wkb).map(|shape| wkt::ToWkt::wkt_string(&shape))
}

struct WkbWriter(Vec<u8>);

impl WkbWriter {
    fn shape(&mut self, shape: &Geometry) {
        match shape {
            Geometry::Point(point) => self.start(POINT).coordinate(&point.0),
            Geometry::LineString(line) => self.start(LINE).line(line),
            Geometry::Polygon(polygon) => self.start(POLYGON).polygon(polygon),
            Geometry::MultiPoint(all) => {
                self.start(MULTI_POINT).list(&all.0, |writer, point| writer.start(POINT).coordinate(&point.0));
            }
            Geometry::MultiLineString(all) => {
                self.start(MULTI_LINE).list(&all.0, |writer, line| writer.start(LINE).line(line));
            }
            Geometry::MultiPolygon(all) => {
                self.start(MULTI_POLYGON).list(&all.0, |writer, polygon| writer.start(POLYGON).polygon(polygon));
            }
            Geometry::GeometryCollection(all) => self.start(COLLECTION).list(&all.0, Self::shape),
            Geometry::Line(line) => self.start(LINE).line(&line.into()),
            Geometry::Rect(rectangle) => self.start(POLYGON).polygon(&rectangle.to_polygon()),
            Geometry::Triangle(triangle) => self.start(POLYGON).polygon(&triangle.to_polygon()),
        }
    }

    fn start(&mut self, kind: u32) -> &mut Self {
        self.0.push(1);
        self.0.extend(kind.to_le_bytes());
        self
    }

    fn list<T>(&mut self, items: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.0.extend((items.len() as u32).to_le_bytes());
        items.iter().for_each(|item| write(self, item));
    }

    fn coordinate(&mut self, coordinate: &Coord) {
        self.0.extend(coordinate.x.to_le_bytes());
        self.0.extend(coordinate.y.to_le_bytes());
    }

    fn line(&mut self, line: &LineString) {
        self.list(&line.0, Self::coordinate);
    }

    fn polygon(&mut self, polygon: &Polygon) {
        self.list(&rings(polygon), |writer, ring| writer.line(ring));
    }
}

fn rings(polygon: &Polygon) -> Vec<&LineString> {
    std::iter::once(polygon.exterior()).filter(|ring| !ring.0.is_empty()).chain(polygon.interiors()).collect()
}

struct WkbReader<'a>(Reader<'a>);

impl WkbReader<'_> {
    fn shape(&mut self, depth: usize) -> Option<Geometry> {
        if depth > NESTING_MAX || self.0.byte()? != 1 {
            return None;
        }
        Some(match u32::from_le_bytes(self.0.array()?) {
            POINT => Point(self.coordinate()?).into(),
            LINE => self.list(Self::coordinate).filter(|points| points.len() != 1).map(LineString)?.into(),
            POLYGON => {
                let is_ring = |ring: &LineString| ring.0.len() >= 4 && ring.is_closed();
                let mut rings = self.list(|reader| reader.list(Self::coordinate).map(LineString).filter(is_ring))?;
                let exterior = if rings.is_empty() { LineString(Vec::new()) } else { rings.remove(0) };
                Polygon::new(exterior, rings).into()
            }
            MULTI_POINT => MultiPoint(self.members(depth)?).into(),
            MULTI_LINE => MultiLineString(self.members(depth)?).into(),
            MULTI_POLYGON => MultiPolygon(self.members(depth)?).into(),
            COLLECTION => Geometry::GeometryCollection(GeometryCollection(self.members(depth)?)),
            _ => return None,
        })
    }

    fn members<T: TryFrom<Geometry>>(&mut self, depth: usize) -> Option<Vec<T>> {
        self.list(|reader| reader.shape(depth + 1)?.try_into().ok())
    }

    fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..u32::from_le_bytes(self.0.array()?)).map(|_| read(self)).collect()
    }

    fn coordinate(&mut self) -> Option<Coord> {
        let mut number = || self.0.array().map(f64::from_le_bytes).filter(|number| number.is_finite());
        Some(Coord { x: number()?, y: number()? })
    }
}

fn print_shape(text: &mut String, shape: &Geometry) {
    let point = |text: &mut String, point: &Point| print_list(text, "", &[point.0], print_coordinate);
    let line = |text: &mut String, line: &LineString| print_list(text, "", &line.0, print_coordinate);
    let polygon =
        |text: &mut String, shape: &Polygon| print_list(text, "", &rings(shape), |text, ring| line(text, ring));
    match shape {
        Geometry::Point(point) => print_list(text, "POINT ", &[point.0], print_coordinate),
        Geometry::LineString(line) => print_list(text, "LINESTRING ", &line.0, print_coordinate),
        Geometry::Polygon(shape) => print_list(text, "POLYGON ", &rings(shape), |text, ring| line(text, ring)),
        Geometry::MultiPoint(all) => print_list(text, "MULTIPOINT ", &all.0, point),
        Geometry::MultiLineString(all) => print_list(text, "MULTILINESTRING ", &all.0, line),
        Geometry::MultiPolygon(all) => print_list(text, "MULTIPOLYGON ", &all.0, polygon),
        Geometry::GeometryCollection(all) => print_list(text, "GEOMETRYCOLLECTION ", &all.0, print_shape),
        Geometry::Line(_) | Geometry::Rect(_) | Geometry::Triangle(_) => unreachable!("WKB has no such shape"),
    }
}

fn print_list<T>(text: &mut String, label: &str, items: &[T], print: impl Fn(&mut String, &T)) {
    text.push_str(label);
    for (position, item) in items.iter().enumerate() {
        text.push_str(if position == 0 { "(" } else { ", " });
        print(text, item);
    }
    text.push_str(if items.is_empty() { "EMPTY" } else { ")" });
}

fn print_coordinate(text: &mut String, coordinate: &Coord) {
    write!(text, "{:.6} {:.6}", coordinate.x, coordinate.y).expect("a string takes any text");
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPES: [&str; 7] = [
        "POINT (1 -2)",
        "LINESTRING EMPTY",
        "POLYGON ((0 0, 9 0, 0 9, 0 0), (1 1, 2 1, 1 2, 1 1))",
        "MULTIPOINT ((1 2), (3 4))",
        "MULTILINESTRING ((1 2, 3 4), (5 6, 7 8))",
        "MULTIPOLYGON (((0 0, 9 0, 0 9, 0 0)))",
        "GEOMETRYCOLLECTION (POINT (1 2), GEOMETRYCOLLECTION (LINESTRING (1 2, 3 4)))",
    ];

    #[test]
    fn every_kind_of_shape_survives_a_round_trip() {
        for text in SHAPES {
            let wkb = wkb_from_wkt(text).unwrap();
            assert_eq!(wkb_from_wkt(&exact_wkt_from_wkb(&wkb).unwrap()).unwrap(), wkb);
            let printed = wkt_from_wkb(&wkb).unwrap();
            assert_eq!(printed.replace(".000000", ""), text);
        }
        assert_eq!(wkt_from_wkb(&wkb_from_wkt("point empty").unwrap()).unwrap(), "POINT EMPTY");
    }

    #[test]
    fn malformed_text_is_refused() {
        let deep = "GEOMETRYCOLLECTION(".repeat(100_000);
        for text in ["", "POINT(1)", "POINT(1 2) x", "POINT Z(1 2 3)", "POINT(1e999 0)", "LINESTRING(1 2)", &deep] {
            assert!(wkb_from_wkt(text).is_err(), "{text:.40}");
        }
    }

    #[test]
    fn damaged_binary_is_refused_or_read_faithfully() {
        let mut rng = crate::testing::seeded_rng();
        for _ in 0..5000 {
            let mut wkb = wkb_from_wkt(SHAPES[rng.usize(..SHAPES.len())]).unwrap();
            let position = rng.usize(..wkb.len());
            wkb[position] = rng.u8(..);
            assert!(shape_from_wkb(&wkb).is_none_or(|shape| wkb_from_shape(&shape) == wkb));
        }
    }
}
