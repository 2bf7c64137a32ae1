// `logdisk uri` and `logdisk clients`.
#include <fmt/core.h>

#include <cstdint>
#include <string>
#include <vector>

#include "cli/commands.h"
#include "cli/session.h"
#include "cli/table.h"
#include "control/json.h"
#include "engine/base/logging.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

std::string format_age(uint64_t total) {
  const uint64_t minutes = total / 60;
  const uint64_t hours = minutes / 60;
  if (hours >= 24) return fmt::format("{}d{}h", hours / 24, hours % 24);
  if (hours > 0) return fmt::format("{}h{}m", hours, minutes % 60);
  return minutes > 0 ? fmt::format("{}m{}s", minutes, total % 60) : fmt::format("{}s", total);
}

Row row_of(const Json& client) {
  const auto text = [&](const char* key, const char* otherwise) {
    return client[key].is_null() ? otherwise : escape_controls(client[key].get<std::string>());
  };
  const std::string point = text("export", "");
  const bool of_volume = !client.value("volume", Json()).is_null();
  const std::string view = point.empty() ? "live disk"
                                         : (of_volume                ? "volume "
                                            : point.starts_with('@') ? ""
                                                                     : "snapshot ") +
                                               point;
  const char* use = client["mounted"] ? "mounted" : client["has_written"] ? "writing" : "reading";
  const Json& age = client["age_seconds"];
  return {text("id", ""),
          text("address", "not connected"),
          text("host", "-"),
          age.is_null() ? "-" : format_age(age),
          use,
          view};
}

void print_clients(const Json& clients) {
  if (clients.empty()) return fmt::print("no clients\n");
  std::vector<Row> rows{{"ID", "ADDRESS", "HOST", "AGE", "USE", "EXPORT"}};
  for (const Json& client : clients) rows.push_back(row_of(client));
  print_table(rows);
}

}  // namespace

void uri_command(const DiskName& disk) {
  const std::string uri = ask(disk, Access::kRead, {{"command", "uri"}})["uri"];
  fmt::print("{}\n", uri);
  if (uri.starts_with("nbds"))
    log(LogLevel::kWarning, "the server requires TLS, so add the client's key or certificates; see logdisk(1)");
}

void clients_command(const std::string& image, bool json, const Text& evict) {
  const Json list = evict ? ask(image, Access::kWrite, {{"command", "evict"}, {"id", as_name(*evict)}})
                          : ask(image, Access::kRead, {{"command", "clients"}});
  if (json) return fmt::print("{}\n", to_text(list, 2));
  if (evict) return fmt::print("evicted {}\n", *evict);
  print_clients(list["clients"]);
}

}  // namespace logdisk
