// Text in a field of fixed length, padded with zeroes.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <string>
#include <string_view>

namespace logdisk {

// Cuts off what does not fit.
template <size_t kBytes>
void set_text(std::array<char, kBytes>& field, std::string_view text) {
  field = {};
  text.copy(field.data(), kBytes);
}

template <size_t kBytes>
std::string text_of(const std::array<char, kBytes>& field) {
  return {field.begin(), std::ranges::find(field, '\0')};
}

}  // namespace logdisk
