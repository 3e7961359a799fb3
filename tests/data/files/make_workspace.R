# Writes the made-up R files that tests/data/test_agency_files.py reads. Run it in this folder.
deaths <- data.frame(date = as.Date("2006-06-01") + 0:19, deaths = rep(c(3L, 5L, 4L, 9L), 5), temp = 1:20 + 0.5)
model <- glm(deaths ~ splines::ns(temp, 2), poisson, deaths)
others <- list(as.raw(1:3), suppressWarnings(as.environment("package:stats")), .BaseNamespaceEnv, new.env())
many <- paste0("x", 1:1200)
for (name in many) assign(name, 1L)
suppressWarnings(save(list = c("model", "others", many, "deaths"), file = "workspace.RData", compress = "xz"))
suppressWarnings(save(others, deaths, file = "workspace_text.RData", ascii = TRUE, compress = "xz"))
saveRDS(list(note = "made up", data = deaths), "list.rds")

# As the package spdep keeps neighbours: a row of three areas, and an island.
rows <- list(2L, c(1L, 3L), 2L, 0L)
named <- structure(rows, class = "nb", region.id = c("01", "NA", "São", "04"), sym = TRUE)
numbered <- structure(rows, class = "nb", region.id = as.character(1:4))
weights <- structure(list(style = "W", neighbours = named, weights = list(1, c(0.5, 0.5), 1, NULL)), class = c("listw", "nb"))
saveRDS(named, "neighbours.rds")
save(numbered, weights, file = "neighbours.rda")
