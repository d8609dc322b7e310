# Time one R adapter: the counterpart of worker.py, with the same arguments.
arguments <- commandArgs(TRUE)
threads <- as.integer(Sys.getenv("OMP_NUM_THREADS", "1"))
now <- function() proc.time()[["elapsed"]]

read_rows <- function(path) {
  names <- readLines(paste0(path, ".names"))
  values <- readBin(path, "double", file.size(path) / 8)
  as.data.frame(matrix(values, ncol = length(names), dimnames = list(NULL, names)))
}

start <- now()
tryCatch(suppressMessages(source(arguments[1])), packageNotFoundError = function(e) {
  message(conditionMessage(e))
  quit(status = 3)
})
loading <- now() - start
data <- read_rows(arguments[3])
is_warm <- length(arguments) > 4
if (is_warm) invisible(fit(read_rows(arguments[5])))
times <- c()
while (length(times) < (if (is_warm) 25 else 1) && sum(times) < 3) {
  invisible(gc())
  start <- now()
  answers <- fit(data)
  times <- c(times, now() - start)
}
result <- c(seconds = median(times) + loading * !is_warm, import_seconds = loading, answers)
writeLines(paste0("{", paste(sprintf('"%s": %.12g', names(result), result), collapse = ", "), "}"),
           arguments[4])
