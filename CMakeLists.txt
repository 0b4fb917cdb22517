# The package is pure Python, so nothing is compiled and any TRIQS from 3.2 on will do, or none.
cmake_minimum_required(VERSION 3.20)

file(STRINGS python/triqs_liouvillian/_version.py version_line REGEX "__version__")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(triqs_liouvillian VERSION ${version} LANGUAGES NONE)

option(Build_Tests "Run the tests through ctest" ON)
option(Build_Documentation "Build the manual with Sphinx" OFF)

# find_package(TRIQS) would ask for TRIQS's compiler and all its C++ dependencies. Only its prefix
# and its Python are needed, and they stand in the configuration file as plain settings.
find_file(TRIQS_CONFIG TRIQSConfig.cmake
  HINTS ${TRIQS_DIR} ${TRIQS_ROOT} ENV TRIQS_ROOT ${CMAKE_PREFIX_PATH} ENV CMAKE_PREFIX_PATH
  PATHS ENV CONDA_PREFIX /usr/local /usr
  PATH_SUFFIXES lib/cmake/triqs lib64/cmake/triqs)
if(TRIQS_CONFIG)
  foreach(name VERSION ROOT PYTHON_EXECUTABLE PYTHON_LIB_DEST_ROOT)
    file(STRINGS ${TRIQS_CONFIG} line REGEX "^ *set\\(TRIQS_${name} " LIMIT_COUNT 1)
    string(REGEX REPLACE "^ *set\\(TRIQS_${name} +\"?([^\")]*)\"?\\).*" "\\1" TRIQS_${name} "${line}")
  endforeach()
  if(TRIQS_VERSION VERSION_LESS 3.2)
    message(FATAL_ERROR "TRIQS ${TRIQS_VERSION} is too old: triqs_liouvillian needs 3.2 or later")
  endif()
  message(STATUS "Found TRIQS ${TRIQS_VERSION} in ${TRIQS_ROOT}")
  if(NOT Python_EXECUTABLE AND EXISTS "${TRIQS_PYTHON_EXECUTABLE}")
    set(Python_EXECUTABLE ${TRIQS_PYTHON_EXECUTABLE})
  endif()
  if(CMAKE_INSTALL_PREFIX_INITIALIZED_TO_DEFAULT)
    set(CMAKE_INSTALL_PREFIX ${TRIQS_ROOT} CACHE PATH "Where to install" FORCE)
  endif()
else()
  message(STATUS "No TRIQS found: arrays, archives and the command work, Gf objects do not")
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter)
if(TRIQS_PYTHON_LIB_DEST_ROOT)
  set(python_destination ${TRIQS_PYTHON_LIB_DEST_ROOT})
else()
  set(python_destination lib/python${Python_VERSION_MAJOR}.${Python_VERSION_MINOR}/site-packages)
endif()
message(STATUS "Installing into ${CMAKE_INSTALL_PREFIX}/${python_destination}")

function(require_modules purpose)
  set(missing "")
  foreach(module ${ARGN})
    execute_process(COMMAND ${Python_EXECUTABLE} -c "import ${module}"
      RESULT_VARIABLE failed OUTPUT_QUIET ERROR_QUIET)
    if(failed)
      string(APPEND missing " ${module}")
    endif()
  endforeach()
  if(missing)
    message(FATAL_ERROR "${purpose} needs more Python packages. Install them with\n"
      "  ${Python_EXECUTABLE} -m pip install${missing}\n")
  endif()
endfunction()

set(dependencies numpy scipy matplotlib h5py numba tqdm)
if(Python_VERSION VERSION_LESS 3.11)
  list(APPEND dependencies tomli)
endif()
require_modules(triqs_liouvillian ${dependencies})

set(python_path ${PROJECT_SOURCE_DIR}/python)
if(TRIQS_CONFIG)
  string(APPEND python_path ":${TRIQS_ROOT}/${TRIQS_PYTHON_LIB_DEST_ROOT}")
endif()
set(python ${CMAKE_COMMAND} -E env "PYTHONPATH=${python_path}:$ENV{PYTHONPATH}" ${Python_EXECUTABLE})

install(DIRECTORY python/triqs_liouvillian DESTINATION ${python_destination}
  PATTERN __pycache__ EXCLUDE)
file(CONFIGURE OUTPUT triqs-liouvillian @ONLY CONTENT [=[
#!@Python_EXECUTABLE@
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "@python_destination@"))
from triqs_liouvillian._command.main import main

sys.exit(main())
]=])
install(PROGRAMS ${PROJECT_BINARY_DIR}/triqs-liouvillian DESTINATION bin)

if(Build_Tests)
  require_modules("Build_Tests (which -DBuild_Tests=OFF turns off)" pytest hypothesis)
  enable_testing()
  file(GLOB test_files CONFIGURE_DEPENDS test/test_*.py)
  foreach(file ${test_files} ${PROJECT_SOURCE_DIR}/python)
    get_filename_component(name ${file} NAME_WE)
    add_test(NAME ${name} COMMAND ${python} -m pytest -q -p no:cacheprovider ${file}
      WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
  endforeach()
endif()

if(Build_Documentation)
  require_modules(Build_Documentation sphinx myst_parser sphinx_rtd_theme jupytext)
  add_custom_target(doc ALL
    COMMAND ${python} -m sphinx -W -q ${PROJECT_SOURCE_DIR}/doc ${PROJECT_BINARY_DIR}/doc/html
    VERBATIM)
  install(DIRECTORY ${PROJECT_BINARY_DIR}/doc/html/ DESTINATION share/doc/triqs_liouvillian
    PATTERN .doctrees EXCLUDE)
endif()
