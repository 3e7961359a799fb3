# Writes the made-up sf maps that tests/data/test_map_files.py reads. Run it in this folder.
library(sf)
square <- function(x, y, side) {
  cbind(530000 + x + c(0, side, side, 0, 0), 180000 + y + c(0, 0, side, side, 0))
}
# "NA" fills the hole of "01", and "São" borders only "01", with one of its two parts.
shapes <- st_sfc(
  st_polygon(list(square(0, 0, 300), square(100, 100, 100))),
  st_polygon(list(square(100, 100, 100))),
  st_multipolygon(list(list(square(900, 0, 300), square(950, 50, 10)), list(square(300, 0, 50)))),
  st_polygon(list(square(5000, 0, 200))),
  crs = 27700
)
zones <- st_sf(code = factor(c("01", "NA", "São", "04")), outline = shapes, people = 1:4)
saveRDS(zones, "zones.rds")

degrees <- st_transform(zones, 4326)
heights <- st_zm(st_cast(zones, "MULTIPOLYGON"), drop = FALSE, what = "Z")
plain <- st_set_crs(zones, NA)
row.names(plain) <- plain$code
old <- zones  # as sf wrote it before version 0.9
attr(old$outline, "crs") <- structure(list(epsg = 27700L, proj4string = NA_character_), class = "crs")
centres <- suppressWarnings(st_centroid(zones))
hollow <- zones
hollow$outline[[2]] <- st_polygon()
table <- st_drop_geometry(zones)
save(degrees, heights, plain, old, centres, hollow, table, file = "maps.rda", compress = "xz")
