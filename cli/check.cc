// `logdisk check`, with and without repair.
#include <fmt/core.h>

#include <cerrno>
#include <cstdint>
#include <exception>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "cli/commands.h"
#include "cli/session.h"
#include "cli/terminal.h"
#include "control/json.h"
#include "control/replies.h"
#include "disk/image.h"
#include "disk/reports.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/retry.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

enum class Repair { kNone, kWithoutLoss, kWithLoss };

struct Outcome {
  bool clean;  // After the repair, if there was one.
  Repair repair = Repair::kNone;
};

CheckExit exit_code(const Outcome& outcome) {
  if (!outcome.clean || outcome.repair == Repair::kWithLoss) return kUncorrected;
  return outcome.repair == Repair::kNone ? kClean : kCorrected;
}

// An image that is too damaged to open is a finding, not a failure to check.
Json findings_of(const std::function<Json()>& run_check) {
  try {
    return run_check();
  } catch (const Error& error) {
    if (error.code() != EUCLEAN) throw;
    Json report = as_json(Findings{.table_problems = {error.what()}});
    report["remedy_given"] = true;
    return report;
  }
}

Json examine(const std::string& image) {
  return findings_of([&] { return ask(image, Access::kRead, {{"command", "check"}}, "checking"); });
}

Json examine(LockedImage& image, bool accept_loss) {
  return findings_of([&] {
    // An image that does not even open gets no bar.
    std::optional<ProgressBar> bar;
    const auto progress = [&](uint64_t done, uint64_t total) {
      if (!bar) bar.emplace("checking");
      bar->show(done, total);
    };
    return as_json(image.check(progress, accept_loss));
  });
}

void print_range(std::string_view what, uint64_t offset, uint64_t bytes, std::string_view where) {
  fmt::print("{}: {}{}\n", what, format_range({offset, bytes}), escape_controls(where));
}

// Returns whether the image is clean.
bool print_findings(const std::string& image, const Json& report) {
  for (const char* kind : {"header_problems", "table_problems"}) {
    for (const Json& problem : report[kind]) fmt::print("{}\n", escape_controls(problem.get<std::string>()));
  }
  for (const Json& range : report["damaged"]) {
    const std::string name = range["export"];
    print_range(
        "damaged", range["offset"], range["bytes"],
        name.empty() ? " of the live disk" : (range.value("is_live", false) ? " of volume " : " of snapshot ") + name);
  }
  if (const uint64_t healed = report.value("healed_blocks", uint64_t{0}); healed != 0)
    fmt::print("{} damaged block(s) were healed from the replica; check the store's device\n", healed);
  if (report["cut_short"]) fmt::print("there is more damage than is listed\n");
  const bool sound = report["header_problems"].empty() && report["table_problems"].empty();
  if (!sound && !report.contains("remedy_given"))
    fmt::print("stop any server, copy the image, then run `logdisk check --repair`\n");
  if (!report["damaged"].empty())
    fmt::print("reading a damaged range gives EIO; rewriting or trimming it heals the live disk\n");
  const std::string base_problem = report.value("base_problem", "");
  if (!base_problem.empty()) fmt::print("{}\n", escape_controls(base_problem));
  const bool clean = sound && base_problem.empty() && report["damaged"].empty();
  fmt::print("{}: {}; {} of data verified\n", escape_controls(image),
             clean                                ? "clean"
             : sound && report["damaged"].empty() ? "sound, but WITHOUT ITS BASE"
                                                  : "DAMAGED",
             size_text(report["verified_bytes"]));
  return clean;
}

void print_losses(const Losses& losses) {
  for (const std::string& finding : losses.findings) fmt::print("{}\n", escape_controls(finding));
  for (const auto& [volume, ranges] : losses.unvouched) {
    for (const auto& [offset, bytes] : ranges)
      print_range("cannot vouch for", offset, bytes, volume.empty() ? "" : " of volume " + volume);
  }
  if (!losses.unvouched.empty()) {
    fmt::print("those ranges may hold older or trimmed data, or zeroes; keep this list, and check the file system\n");
  }
  flush_output();
}

Repair repair_tables(LockedImage& image, bool accept_loss) {
  Repair result = Repair::kWithoutLoss;
  std::optional<ProgressBar> bar(std::in_place, "repairing");
  const Progress draw = bar->callback();
  const auto progress = [&](uint64_t done, uint64_t total) {
    if (bar) draw(done, total);
  };
  const auto announce = [&](const Losses& losses) {
    bar.reset();
    print_losses(losses);
    if (!losses.unvouched.empty() || losses.snapshots_harmed) result = Repair::kWithLoss;
  };
  image.repair_tables(progress, announce, accept_loss);
  fmt::print("the tables were rebuilt\n");
  return result;
}

Repair repair_header(LockedImage& image) {
  image.repair_header();
  fmt::print("the damaged copies in the header were rewritten\n");
  return Repair::kWithoutLoss;
}

Repair repair_in(const Json& report) {
  return report.value("healed_blocks", uint64_t{0}) != 0 ? Repair::kWithoutLoss : Repair::kNone;
}

Outcome check_only(const std::string& image) {
  const Json report = examine(image);
  return {print_findings(image, report), repair_in(report)};
}

Outcome check_and_repair(const std::string& name, bool accept_loss) {
  LockedImage image = retry_while_busy([&] { return LockedImage(name, {Access::kWrite}); });
  const Json before = examine(image, accept_loss);
  if (before["header_problems"].empty() && before["table_problems"].empty())
    return {print_findings(name, before), repair_in(before)};
  const Repair done = before["table_problems"].empty() ? repair_header(image) : repair_tables(image, accept_loss);
  return {print_findings(name, examine(image, accept_loss)), done};
}

}  // namespace

CheckExit check_command(const std::string& image, bool repair, bool accept_loss) {
  // Errors, those of writing the output too, must not reach main(): its exit code of 1 would here mean "corrected".
  try {
    const Outcome outcome = repair ? check_and_repair(image, accept_loss) : check_only(image);
    flush_output();
    return exit_code(outcome);
  } catch (const std::exception& error) {
    log(LogLevel::kError, error.what());
    return kCheckFailed;
  }
}

}  // namespace logdisk
