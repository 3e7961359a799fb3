# Writes the made-up R files that tests/data/test_typed_files.py reads. Run it in this folder.
deaths <- data.frame(
  date = as.Date("2006-06-01") + 0:2,
  area = factor(c("NA", "01", "Évora"), levels = c("NA", "Évora", "01")),
  band = factor(c("low", NA, "high"), levels = c("low", "high"), ordered = TRUE),
  deaths = c(1L, NA, 3L),
  temp = c(1.234, NA, -2),
  hot = c(TRUE, NA, FALSE),
  name = c("NA", NA, "b"),
  rome = as.POSIXct("2006-06-01", tz = "Europe/Rome") + 86400 * 0:2,
  local = .POSIXct(1149112800 + 86400 * 0:2)  # midnights in Rome, with no zone stated
)
deaths$sex <- structure(c(2, 1, 2), labels = c(male = 1, female = 2), class = "haven_labelled")
deaths$big <- structure(c(5, 6, 7) * 2^-1074, class = "integer64")
deaths$basis <- matrix(1:6, 3)
weather <- data.frame(date = as.Date("2006-06-01") + 0:1, wind = 1:2)
twice <- data.frame(x = 1:2, x = 3:4, check.names = FALSE)
helper <- function(x) x
save(deaths, weather, twice, helper, file = "several.RData")
saveRDS(deaths, "deaths.rds", version = 2, compress = "xz")
saveRDS(matrix(1:4, 2), "matrix.rds")
