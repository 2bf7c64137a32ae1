// Reaching an image, whether or not it is being served.
#pragma once

#include <fmt/core.h>

#include <memory>
#include <string>

#include "control/json.h"
#include "control/session.h"
#include "engine/store/location.h"

namespace logdisk {

// An image's main disk, or one of its named volumes.
struct DiskName {
  std::string image;
  std::string volume;  // Empty for the main disk.

  // `request` as one about this disk.
  [[nodiscard]] Json about(const Json& request) const {
    return volume.empty() ? request : Json{{"command", "in-volume"}, {"volume", volume}, {"request", request}};
  }
  // For people to read.
  [[nodiscard]] std::string text() const {
    return volume.empty() ? image : fmt::format("the volume {} of {}", volume, image);
  }
};

// A session with the image's server if it has one, and otherwise with the image itself, opened in this process.
// If the path has lost its file to a removal or a rename, it still leads to the server. If an unserved file has taken
// its place, it does so only for reading, and a change is refused.
std::unique_ptr<Session> open_session(const std::string& image, Access access);

// Sends one request and returns its result. With a label, it shows a progress bar.
Json ask(const std::string& image, Access access, const Json& request, const char* label = nullptr);
inline Json ask(const DiskName& disk, Access access, const Json& request, const char* label = nullptr) {
  return ask(disk.image, access, disk.about(request), label);
}

// Throws EINVAL unless the text is UTF-8, which is all that requests can carry.
const std::string& as_name(const std::string& text);

// Formats a byte count from a reply for people to read.
std::string size_text(const Json& bytes);

}  // namespace logdisk
