// The live disk's description, which an NBD client can ask for. It tells a backup that its target is its own source,
// or is in use, and any client how to resume. Other releases read it, so its words must not change.
#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

namespace logdisk {

struct ExportDescription {
  static constexpr std::string_view kOpening = "the live disk of logdisk server ";
  // A point's description is just this and the name.
  static constexpr std::string_view kBeforeName = "resume as ";
  static constexpr std::string_view kBeforeOthers = "; also open by ";

  std::string server;  // Disk::opening_id().
  std::string others;  // The other clients, for people to read. Empty if there are none.
  std::string name;    // Connection::resumable_name(). parse() leaves it out.

  [[nodiscard]] std::string text() const {
    return fmt::format("{}{}{}{}{}", kOpening, server, name.empty() ? "" : fmt::format("; {}{}", kBeforeName, name),
                       others.empty() ? "" : kBeforeOthers, others);
  }

  static std::optional<ExportDescription> parse(std::string_view text) {
    if (!text.starts_with(kOpening)) return std::nullopt;
    text.remove_prefix(kOpening.size());
    const size_t mark = text.find(kBeforeOthers);
    return ExportDescription{
        std::string(text.substr(0, text.find(';'))),
        std::string(mark == std::string_view::npos ? "" : text.substr(mark + kBeforeOthers.size()))};
  }
};

}  // namespace logdisk
