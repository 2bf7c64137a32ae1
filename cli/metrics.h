// An image's status in Prometheus's text format.
#pragma once

#include <string>

#include "control/json.h"

namespace logdisk {

void print_metrics(const std::string& image, const Json& status);

// Whether the served file was removed, replaced, truncated or overwritten.
bool image_is_lost(const Json& status);

}  // namespace logdisk
