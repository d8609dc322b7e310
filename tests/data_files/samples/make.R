# Writes the files of R, Stata, SPSS and SAS in this folder. Needs haven and foreign.
library(haven)

traps <- data.frame(
  count = c(3L, 0L, 12L, 7L),
  area = c(1.5, NA, 2.25, 0.125),
  site = factor(c("West", "East", NA, "West"), c("West", "Unused", "East")),
  who = c("Zo\u00eb", "Ann\u00a0Lee ", NA, "Ann Lee"),
  day = as.Date(c("2024-01-31", NA, "1959-12-31", "2000-02-29")),
  time = as.POSIXct(c("2024-01-31 10:30:15", "1970-01-01 00:00:00", NA, "2000-02-29 23:59:59"), "UTC")
)
saveRDS(traps, "traps.rds")
saveRDS(tibble::as_tibble(traps), "traps-tibble-v2.rds", version = 2, compress = "xz")
saveRDS(traps, "traps-ascii.rds", ascii = TRUE, compress = FALSE)
fit <- glm(count ~ area, poisson, traps)
helper <- function(x) x + 1
covariance <- vcov(fit)
bytes <- c(a = as.raw(1))
save(fit, helper, bytes, covariance, traps, file = "traps.RData", compress = "bzip2")
write_dta(traps, "traps.dta")
write_sav(traps, "traps.sav")
write_sav(traps, "traps.zsav", compress = "zsav")
plain <- transform(traps, site = as.character(site))
write_sas(plain, "traps.sas7bdat")
write_xpt(plain, "traps.xpt", version = 5, name = "TRAPS")
foreign::write.dta(traps[c("count", "area", "site")], "traps-old.dta", version = 7)

kinds <- data.frame(
  id = 1:3,
  dose = ordered(c("low", "high", "low"), c("low", "mid", "high")),
  year = factor(c(2020, 1e5, 2020)),
  code = as.character(c(7L, NA, 10L)),
  wet = c(TRUE, NA, FALSE),
  n = c(1L, NA, 3L),
  sorted = sort(c(2.5, 0.5, 1.5)),
  place = iconv(c("K\u00f6ln", "NA", ""), "UTF-8", "latin1"),
  wait = as.difftime(c(36, 1, NA), units = "hours"),
  row.names = c("a", "b", "c")
)
kinds$z <- scale(c(1, 2, 3))
kinds$nested <- list(1, 2:3, NULL)
votes <- table(party = c("b", "a", "a"), class = c("x", "x", "y"))
grid <- cbind(x = c(1, 2), y = c(0.5, 4))
waves <- list(first = traps[c(2, 4), 1:2], second = traps[1, 1:2])
save(kinds, votes, grid, waves, file = "several.rda")
saveRDS(fit$coefficients, "vector.rds")
saveRDS(structure(list(i = 1:2e9), class = "data.frame", row.names = c(NA, -2e9L)), "endless.rds")

answers <- c(Yes = 1, No = 2, Maybe = 3)
survey <- data.frame(
  visits = labelled(c(0, 4, 99, 2), c("Don't know" = 99)),
  kids = labelled(c(0, 5, 1, 2), c("5 or more" = 5)),
  age = labelled(c(30, 41, 99, 62), c(Refused = -1)),
  twice = labelled(c(1, 2, 3, 1), c(Other = 1, Other = 2, Own = 3))
)
spss <- cbind(
  survey,
  vote = labelled_spss(c(2, 1, 9, -3), c(answers, Refused = 9), na_values = 9, na_range = c(-9, -1)),
  sex = labelled(c("m", "f", "f", "m"), c(Male = "m", Female = "f")),
  wait = hms::hms(hours = c(36, 1, NA, 0))
)
write_sav(spss, "survey.sav")
saveRDS(spss, "survey.rds")
tagged <- labelled(c(2, 1, tagged_na("a", "b")), c(answers, Refused = tagged_na("a")))
write_dta(cbind(survey, vote = tagged), "survey.dta")
