// Reading a small file that a person has saved. It is all inline, since modules use it too.
#pragma once

#include <fcntl.h>
#include <fmt/core.h>
#include <iconv.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

#include "engine/base/descriptor.h"
#include "engine/base/error.h"

namespace logdisk {

inline std::string_view trimmed(std::string_view text) {
  constexpr std::string_view kSpace = " \t\r\n";
  text.remove_prefix(std::min(text.size(), text.find_first_not_of(kSpace)));
  return text.substr(0, text.find_last_not_of(kSpace) + 1);
}

// Drops a byte order mark, and converts what that calls UTF-16. Text that is not valid stays as it is.
inline std::string as_utf8(std::string text) {
  if (text.starts_with("\xef\xbb\xbf")) return text.substr(3);
  if (!text.starts_with("\xff\xfe") && !text.starts_with("\xfe\xff")) return text;
  iconv_t converter = iconv_open("UTF-8", "UTF-16");
  if (reinterpret_cast<intptr_t>(converter) == -1) throw system_error(errno, "cannot convert UTF-16");
  std::string converted(2 * text.size(), '\0');
  char* from = text.data();
  char* to = converted.data();
  size_t left = text.size();
  size_t room = converted.size();
  iconv(converter, &from, &left, &to, &room);
  iconv_close(converter);
  return left == 0 ? converted.substr(0, converted.size() - room) : text;
}

// Nothing if the file is missing.
inline std::optional<std::string> read_text_file(const std::string& path, size_t most_bytes) {
  const auto unreadable_file = [&](int code) {
    return Error(code, "{}; give a file that this user can read",
                 system_error(code, fmt::format("cannot read '{}'", path)).what());
  };
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && (errno == ENOENT || errno == ENOTDIR)) return std::nullopt;
  if (!file) throw unreadable_file(errno);
  std::string text(most_bytes + 1, '\0');
  for (size_t done = 0; done < text.size();) {
    const ssize_t count = read(file.get(), &text[done], text.size() - done);
    if (count < 0 && errno != EINTR) throw unreadable_file(errno);
    if (count == 0) return as_utf8(text.substr(0, done));
    done += std::max<ssize_t>(count, 0);
  }
  throw Error(EFBIG, "'{}' has more than {} bytes; see that it is the right file", path, most_bytes);
}

}  // namespace logdisk
