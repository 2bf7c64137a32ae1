// nbdkit's own long options, which it does not tell a plugin.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace logdisk {

// Returns what follows the last use of `option` on the command line, which is its value if it takes one.
std::optional<std::string> nbdkit_option(std::string_view option);

// Whether the filter was given, by its name or by its path.
bool nbdkit_has_filter(std::string_view filter);

// Whether nbdkit was given -r, which it tells a plugin only once a client connects.
bool nbdkit_is_read_only();

}  // namespace logdisk
